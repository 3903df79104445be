"""The compiled CPU kernel of the native back end."""
