# scikit-learn's diabetes table, 442 rows: three levels from one network, with early stopping.
# For a table of your own, replace `example` with, say:
#   file: sales.csv
#   target: units
#   drop: [id]
data:
  example: diabetes
tau: [0.1, 0.5, 0.9]
network:
  layers: [16, 4]
  dropout: 0.1
training:
  objective: jcv
  max_epochs: 40
  validation_fraction: 0.2
  patience: 5
logdir: runs/diabetes
