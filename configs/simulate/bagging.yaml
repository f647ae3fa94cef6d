# Bagged weights beside the paper's and equal ones, on the 432 cells and the draws of Design I.
dgp: [dgp1, dgp2, dgp3]
n: [50, 100, 200, 400]
r2: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
p: [1, 2]
tau: [0.5, 0.05]
smoothing: 0
methods: [JCVMA5, JCVMA5-bag16, EWA]
replications: 500
