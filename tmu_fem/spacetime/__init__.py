"""The scalar wave equation on unstructured meshes of space and time, time coming last."""
