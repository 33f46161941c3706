"""Starting ranks and test hosts, counting their work and traffic, and the model of larger runs."""
