# For the guard without paths of `tiny`. That of `small` trusts the layers too far where two of a
# few users have nearly the same channel.
- {antennas: 4, users: 4, qam: 16, branches: [1, 16]}
- {antennas: 4, users: 4, qam: 64}
- {antennas: 2, users: 2, qam: 16}
- {antennas: 4, users: 4, qam: [4, 64], priors: true}
- {antennas: 2, users: 2, qam: 16, channel: {name: twins, distance: 0.003}}
- {antennas: 2, users: 2, qam: 64, channel: {name: twins, distance: 0.003}}
- {antennas: 2, users: 2, qam: 64, channel: {name: twins, distance: 0.03}}
- {antennas: 2, users: 2, qam: 256, channel: {name: twins, distance: 0.01}}
- {antennas: 2, users: 2, qam: 1024, channel: {name: twins, distance: 0.004}}
- {antennas: 3, users: 3, qam: 4, channel: {name: twins, distance: 0.01}}
- {antennas: 3, users: 3, qam: 16, channel: {name: twins, distance: 0.002}}
- {antennas: 3, users: 3, qam: 64, channel: {name: twins, distance: 0.003}}
- {antennas: 3, users: 3, qam: 256, channel: {name: twins, distance: 0.01}}
- {antennas: 4, users: 3, qam: 64, channel: {name: twins, distance: 0.005}}
- {antennas: 4, users: 4, qam: 16, channel: {name: twins, distance: 0.003}}
- {antennas: 4, users: 4, qam: [64, 64, 4, 16], channel: {name: twins, distance: 0.002}}
