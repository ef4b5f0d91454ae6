# For the guard without paths of `small`. Fitted to the broad mixture, it falls back on MMSE too
# readily on square systems.
- {antennas: 4, users: 4, qam: 16}
- {antennas: 8, users: 8, qam: 16, branches: [1, 12, 16, 24]}
- {antennas: 8, users: 8, qam: 16, priors: true}
