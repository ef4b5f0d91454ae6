# For a table without layers: systems of up to 16 users, on which a search with few paths does well.
- {antennas: 64, users: 16, qam: 16, channel: umi, paths: [8, 4]}
- {antennas: 64, users: 16, qam: 256, channel: umi, paths: 8}
- {antennas: 8, users: 4, qam: 16, paths: 4}
- {antennas: 8, users: 4, qam: [4, 64], channel: kronecker, paths: [4, 8]}
- {antennas: 4, users: 2, qam: 16, paths: 4}
- {antennas: 2, users: 2, qam: 16, paths: 8}
- {antennas: 4, users: 4, qam: 16, paths: [4, 8]}
- {antennas: 4, users: 4, qam: 256, paths: 8}
- {antennas: 8, users: 8, qam: 16, paths: [8, 16]}
# With a decoder's feedback
- {antennas: 16, users: 8, qam: 16, channel: kronecker, paths: 8, priors: true}
- {antennas: 4, users: 4, qam: [4, 64], paths: 4, priors: true}
