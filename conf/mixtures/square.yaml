# More than 20 users, and more than 5 for 8 antennas.
- {antennas: 32, users: 32, qam: 16, branches: [1, 4]}
- {antennas: 48, users: 32, qam: 16}
- {antennas: 48, users: 48, qam: 4}
- {antennas: 64, users: 48, qam: 16, channel: umi}
- {antennas: 64, users: 44, qam: 4}
- {antennas: 48, users: 34, qam: 256}
- {antennas: 56, users: 42, qam: 16}
- {antennas: 32, users: 28, qam: 4}
- {antennas: 48, users: 48, qam: 64}
- {antennas: 64, users: 44, qam: 16}
- {antennas: 40, users: 32, qam: [4, 16, 64, 256], channel: {name: kronecker, power_spread_db: 20}}
- {antennas: 36, users: 26, qam: 4, channel: {name: rayleigh, power_spread_db: 10}}
- {antennas: 32, users: 24, qam: 16, channel: {name: kronecker, correlation: 0.7}, branches: 16}
# With a search
- {antennas: 32, users: 32, qam: 16, paths: 8}
# With a decoder's feedback
- {antennas: 32, users: 32, qam: 16, priors: true}
- {antennas: 40, users: 32, qam: [4, 64], channel: kronecker, priors: true}
# Awkward systems
- {antennas: 32, users: 24, qam: 4, channel: {name: kronecker, correlation: 0, user_correlation: 0.9}}
- {antennas: 32, users: 24, qam: 16, channel: twins}
- {antennas: 36, users: 24, qam: 16, channel: {name: rician, k_factor_db: 15, power_spread_db: 60}}
- {antennas: 32, users: [1, 4, 8, 32], qam: 64}
