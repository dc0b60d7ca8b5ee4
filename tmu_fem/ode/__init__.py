"""The oscillator u'' + μu = f: time meshes, forms, the solve and its refinement."""
