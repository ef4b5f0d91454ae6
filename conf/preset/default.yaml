# The recipe of the shipped PS-ADMM tables.
_target_: unfolded.training.recipe.Recipe
epochs: 16  # 1 or more. Each ends with a validation and a checkpoint
steps_per_epoch: 100  # 1 or more
starts: 4  # 1 to 64 starting tables race
round_epochs: 2  # after each so many epochs, the worse half drops out
learning_rate: 0.06  # 0 to 10, before the cosine decay
batch_symbols: 4096  # 1 to 262144 symbols in a step
validation_symbols: 524288  # 1 to 4194304
