"""From a site's unit to a plan that can be approved. Nothing here writes to a controller."""
