# Simulation Design I: every candidate is misspecified. 432 cells.
dgp: [dgp1, dgp2, dgp3]
n: [50, 100, 200, 400]
r2: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
p: [1, 2]
tau: [0.5, 0.05]
smoothing: 0
methods: [JCVMA5, JCVMA10, SAIC, SBIC, EWA]
replications: 500
test_size: 100
seed: 0
