# Up to 20 users, and more than 5 for 8 antennas. These need branches.
- {antennas: 8, users: 8, qam: 16, branches: [16, 1]}
- {antennas: 8, users: 8, qam: 16, channel: {name: kronecker, correlation: 0.6, user_correlation: 0.3}, branches: [16, 4]}
- {antennas: 4, users: 4, qam: 64, branches: [1, 16]}
- {antennas: 16, users: 16, qam: 16, branches: [16, 1]}
- {antennas: 8, users: 8, qam: 4, branches: [1, 4]}
- {antennas: 16, users: 12, qam: [4, 16, 64, 256], channel: {name: umi, power_spread_db: 10}, branches: [1, 8]}
- {antennas: 8, users: 8, qam: 16, branches: 16}
- {antennas: 8, users: 6, qam: [4, 16], channel: {name: rayleigh, power_spread_db: 20}}
# With a search
- {antennas: 8, users: 8, qam: 16, channel: {name: kronecker, correlation: 0.6, user_correlation: 0.3}, paths: 8}
- {antennas: 4, users: 4, qam: 256, paths: [0, 8]}
# With a decoder's feedback
- {antennas: 8, users: 8, qam: 16, priors: true}
- {antennas: 4, users: 4, qam: [4, 64], priors: true, paths: [0, 8]}
# Awkward systems
- {antennas: 8, users: 8, qam: 4, channel: {name: kronecker, correlation: 0, user_correlation: 0.9}}
- {antennas: 6, users: 4, qam: 16, channel: twins}
- {antennas: 12, users: 8, qam: 16, channel: {name: rician, k_factor_db: 20}}
- {antennas: 4, users: [1, 2, 3, 4], qam: [64, 4], channel: {name: rayleigh, power_spread_db: 60}}
- {antennas: 16, users: [2, 4, 16], qam: 16}
