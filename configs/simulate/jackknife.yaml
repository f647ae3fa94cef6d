# The paper's remark on leave-one-out averaging: five folds against n.
dgp: dgp1
n: 400
r2: [0.1, 0.3, 0.5, 0.7, 0.9]
p: [1, 2]
tau: [0.5, 0.05]
methods: [JCVMA5, JMA]
replications: 100
