# One process. Further options of Lightning's Trainer go in as +trainer.NAME=VALUE.
devices: 1  # 1 to 256 processes, on this machine
strategy: auto  # auto for one process, or ddp_spawn
