# For the numbers of the rounds of channel estimation, which need channels with delays.
- {antennas: 64, users: 16, qam: 16, channel: umi, weight: 2}
- {antennas: 64, users: 16, qam: 4, channel: umi}
- {antennas: 64, users: 16, qam: 64, channel: umi}
- {antennas: 16, users: 4, qam: [16, 256], channel: umi}
- {antennas: 4, users: 2, qam: 16, channel: umi}
- {antennas: 8, users: 4, qam: 16, channel: umi, impairments: {interferer_db: 15}}
