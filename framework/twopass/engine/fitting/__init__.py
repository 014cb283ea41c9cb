"""Running the jobs of a plan, as tasks on blocks of assets."""
