"""The files of a run folder, and the manifest that describes them."""
