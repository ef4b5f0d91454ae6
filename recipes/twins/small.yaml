# For the last fit of the guard without paths of `small`. Without the parts with twins, that guard
# trusts the layers where two users have nearly the same channel, and loses to MMSE.
- {antennas: 2, users: 2, qam: 16}
- {antennas: 4, users: 4, qam: 4}
- {antennas: 4, users: 4, qam: 16, branches: [1, 16]}
- {antennas: 4, users: 4, qam: 64}
- {antennas: 8, users: 8, qam: 16, branches: [1, 2, 16, 24]}
- {antennas: 8, users: 8, qam: 16, channel: {name: kronecker, correlation: 0.8, user_correlation: 0.8}, branches: [4, 16, 24]}
- {antennas: 8, users: 8, qam: 64, channel: {name: kronecker, correlation: 0.6, user_correlation: 0.3}, branches: [4, 16]}
- {antennas: 8, users: 8, qam: 16, priors: true}
- {antennas: 2, users: 2, qam: 4, channel: {name: twins, distance: 0.001}}
- {antennas: 2, users: 2, qam: 64, channel: {name: twins, distance: 0.002}}
- {antennas: 2, users: 2, qam: 256, channel: {name: twins, distance: 0.01}}
- {antennas: 3, users: 3, qam: 16, channel: {name: twins, distance: 0.001}}
- {antennas: 3, users: 3, qam: 64, channel: {name: twins, distance: 0.002}}
- {antennas: 4, users: 3, qam: 4, channel: {name: twins, distance: 0.001}}
- {antennas: 6, users: 5, qam: 16, channel: {name: twins, distance: 0.003}}
- {antennas: 8, users: 8, qam: 4, channel: {name: twins, distance: 0.003}}
