# For a late training of the layers of `general`. Its broad mixture leaves UMi at high orders
# behind, so that has more weight here. A table takes its name from this file.
- {antennas: 64, users: 16, qam: 256, channel: umi, weight: 3}
- {antennas: 128, users: 64, qam: 64}
- {antennas: 64, users: 16, qam: 64, channel: umi, weight: 2}
- {antennas: 64, users: 32, qam: 16, channel: {name: kronecker, correlation: 0.6, user_correlation: 0.6}}
- {antennas: 64, users: 16, qam: 16, channel: umi, branches: [1, 4]}
- {antennas: 64, users: 16, qam: 16, channel: umi, branches: 16, weight: 4}
- {antennas: 64, users: 32, qam: 16}
- {antennas: 64, users: 16, qam: 256, channel: umi, branches: [4, 16]}
- {antennas: 128, users: 64, qam: 4}
- {antennas: 64, users: 16, qam: 16, channel: umi, priors: true}
- {antennas: 64, users: 40, qam: [4, 16, 64], channel: {name: rayleigh, power_spread_db: 20}}
- {antennas: 8, users: 4, qam: [4, 16], channel: {name: rician, power_spread_db: 6}}
# Light loads, which lose 0.3 dB if they are left out
- {antennas: 128, users: 16, qam: 16, weight: 3}
- {antennas: 64, users: 8, qam: 4}
- {antennas: 128, users: 32, qam: 64}
- {antennas: 8, users: 4, qam: 16}
