"""From a scan's request and readouts to its images, for every endpoint alike."""
