"""How a job stands to its limits, where it is heading, and what needs attention."""
