"""Tables, figures and the HTML page, from a finished run."""
