"""Models made from functions that take something other than uniforms."""
