"""Takes the device's own loudspeaker out: `delay` finds it, and `canceller` runs the `filter`."""
