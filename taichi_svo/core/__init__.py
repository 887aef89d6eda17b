"""The data model, and the options of a build. Nothing here touches a file or Taichi."""
