"""From a criterion to a set. Nothing here asks which criterion it was given."""
