"""The client of an HTTP API that classifies images: your own as the victim, or a suspect's."""
