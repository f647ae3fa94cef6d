# The paper's remark on model selection, and its supplement's squared-loss weights (MAP).
dgp: dgp1
n: [100, 400]
r2: [0.1, 0.3, 0.5, 0.7, 0.9]
p: [1, 2]
tau: [0.5, 0.05]
methods: [JCVMA5, CV5, SAIC, AIC, SBIC, BIC, MAP5, largest]
replications: 500
