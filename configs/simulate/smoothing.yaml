# The default smoothing beside the paper's exact estimator, on the same draws.
dgp: [dgp1, dgp2, dgp3]
n: [50, 400]
r2: [0.2, 0.5, 0.8]
p: [1, 2]
tau: [0.5, 0.05]
smoothing: [0, auto]
methods: JCVMA5
replications: 500
