devices: 1
strategy: auto
