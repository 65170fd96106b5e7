"""Tells the talkers around an array apart by their places, and gives each a sound of their own."""
