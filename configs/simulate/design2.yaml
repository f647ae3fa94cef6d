# Simulation Design II: two candidates are correct. 20 cells with two methods each.
dgp: design2
n: [100, 200, 400, 800, 1600]
p: [1, 2]
tau: [0.5, 0.05]
smoothing: 0
methods: [JCVMA5, JCVMA10]
replications: 500
seed: 0
