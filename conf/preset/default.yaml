# The recipe of the shipped tables.
defaults:
  - /schema/Recipe@_here_
