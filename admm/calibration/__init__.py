"""Running a model on unlabelled examples, to pose a regression problem for each of its layers."""
