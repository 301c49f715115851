"""From a table to a time series, and from there onto the site's time grid."""
