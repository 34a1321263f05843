"""Turn a path or an object into one lazy, labelled description: a `Source`."""
