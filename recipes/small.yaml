# For the guard without paths of `small`. Fitted to the broad mixture, it falls back on MMSE too
# readily on square systems. Without the correlated parts, branches have a floor of 2e-4 at 8x8.
- {antennas: 4, users: 4, qam: 16}
- {antennas: 8, users: 8, qam: 16, branches: [1, 2, 16, 24]}
- {antennas: 8, users: 8, qam: 16, channel: {name: kronecker, correlation: 0.8, user_correlation: 0.8}, branches: [4, 16, 24]}
- {antennas: 8, users: 8, qam: 64, channel: {name: kronecker, correlation: 0.6, user_correlation: 0.3}, branches: [4, 16]}
- {antennas: 8, users: 8, qam: 16, priors: true}
