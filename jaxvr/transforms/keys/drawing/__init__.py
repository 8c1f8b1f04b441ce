"""Running a simulator on its fixed key, with each draw answered from the uniforms of a point."""
