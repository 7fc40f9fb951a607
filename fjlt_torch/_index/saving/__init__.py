"""An index as a file or as an entry of a `state_dict`."""
