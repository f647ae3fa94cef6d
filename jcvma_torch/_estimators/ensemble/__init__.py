"""`JCVMAEnsemble` on undated rows: families of penalised linear models, averaged by the criterion."""
