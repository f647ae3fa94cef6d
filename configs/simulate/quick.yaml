# The shape of the paper's first figure, with fewer cells and replications.
dgp: dgp1
n: [50, 200]
r2: [0.1, 0.3, 0.5, 0.7, 0.9]
p: 1
tau: 0.5
methods: [JCVMA5, SAIC, SBIC, EWA]
replications: 100
