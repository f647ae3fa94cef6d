# Friedman's first function, 1,000 rows: far from linear, so the learned candidates take the weight.
data:
  example: friedman
tau: 0.9
network:
  layers: [32, 8] # the last width is the number of learned features
training:
  max_epochs: 60
  lr: 0.06
  weight_decay: 0.5
logdir: runs/friedman
