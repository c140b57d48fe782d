"""What a whole job needs, be it a recipe or an experiment: settings, a workdir and the cache."""
