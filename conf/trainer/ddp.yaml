# Several processes on one machine. Each draws a batch of its own.
devices: 2
strategy: ddp_spawn
