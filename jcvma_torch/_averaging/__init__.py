"""From checked inputs to averages: the pipeline, the rival rules, and scoring."""
