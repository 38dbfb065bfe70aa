# How the tracks in observations.path are understood, with a picture. docs/files.md describes it.
name: inspect
