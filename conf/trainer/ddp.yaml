# Several processes, each with batches of its own. Under torchrun or srun, those are the processes.
devices: 2
strategy: ddp_spawn
