# Up to 5 users for 8 antennas, on any channel. A part takes the command's value for a key it lacks.
- {antennas: 64, users: 16, qam: 16, channel: umi, branches: [1, 4]}
- {antennas: 128, users: 64, qam: 64}
- {antennas: 64, users: 16, qam: [4, 16, 64, 256], channel: {name: umi, power_spread_db: 10}}
- {antennas: 64, users: 32, qam: 16, branches: [1, 4]}
- {antennas: 64, users: 24, qam: 256, channel: umi}
- {antennas: 64, users: 32, qam: 4, channel: umi}
- {antennas: 64, users: 16, qam: 16, channel: umi, branches: [16, 1]}
- {antennas: 64, users: 32, qam: 64, branches: [4, 1]}
- {antennas: 64, users: [2, 4, 8], qam: [1024, 64], channel: {name: umi, power_spread_db: 20}}
- {antennas: 64, users: 32, qam: 16, channel: {name: kronecker, correlation: 0.6, user_correlation: 0.6}, branches: [1, 4]}
- {antennas: 128, users: 64, qam: 4}
- {antennas: 16, users: 8, qam: 16, channel: umi, branches: [1, 16]}
- {antennas: 64, users: 16, qam: 16}
- {antennas: 64, users: 16, qam: 16, channel: umi, branches: 16}
- {antennas: 32, users: 18, qam: [4, 1024, 16]}
- {antennas: 32, users: 16, qam: 4, channel: {name: rayleigh, power_spread_db: 35}}
- {antennas: 128, users: 32, qam: 1024}
- {antennas: 64, users: 40, qam: [4, 16, 64], channel: {name: rayleigh, power_spread_db: 20}}
- {antennas: 32, users: 12, qam: 64, channel: {name: kronecker, correlation: 0.9}, branches: [1, 8]}
- {antennas: 8, users: 4, qam: [4, 16], channel: {name: rician, power_spread_db: 6}}
- {antennas: 64, users: 32, qam: 16, channel: {name: umi, normalize: matrix}}
- {antennas: 64, users: 16, qam: 16, channel: umi, branches: 16}
# With a search
- {antennas: 64, users: 16, qam: 16, channel: umi, paths: 8}
- {antennas: 64, users: 16, qam: 256, channel: umi, paths: [0, 8]}
# With a decoder's feedback
- {antennas: 64, users: 16, qam: 16, channel: umi, priors: true, weight: 2}
- {antennas: 64, users: 16, qam: 256, channel: umi, priors: true, paths: [0, 8]}
- {antennas: 32, users: 16, qam: [4, 16, 64], channel: {name: kronecker, power_spread_db: 10}, priors: true}
# Awkward systems
- {antennas: 32, users: 8, qam: 16, channel: {name: kronecker, correlation: 0, user_correlation: 0.9}}
- {antennas: 16, users: 4, qam: 16, channel: twins}
- {antennas: 32, users: 8, qam: 64, channel: {name: rician, k_factor_db: 25}}
- {antennas: 8, users: [1, 2, 3, 4], qam: [256, 4], channel: {name: rayleigh, power_spread_db: 60}}
- {antennas: 64, users: [2, 4, 40], qam: 16}
