"""Finding an author's code, identifying it, sending it to workers, and calling it safely."""
