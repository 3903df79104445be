"""Controllers. They see measurements and their own actions, never the plant."""
