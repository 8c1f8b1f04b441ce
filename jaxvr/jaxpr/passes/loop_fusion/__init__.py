"""Loop fusion: a lane's long arrays are never held, but made and used a stretch at a time.

A path model draws all its normals, scans over them, and takes a few numbers from the path. ``fusion.fuse_loops`` makes
one loop of that. Each iteration is a *stretch* of several steps, unrolled: it computes just the entries that those
steps read, runs them, and adds their outputs to running sums and extremes. So only a few numbers are carried.

The pass does not know the generator. To it, uniforms are elementwise arithmetic on an iota, like any other array.
Shapes are static, so all reasoning about indices is done exactly, on NumPy arrays of flat positions.

1. ``flattening`` and ``hoisting`` put the program in a form in which every dependence is in view.
2. ``operations`` describes each equation as an entry map, a reduction or a recurrence, where it is one.
3. ``grouping`` chooses the equations that can share a loop, and finds the step at which each entry is ready.
4. ``planning`` works back from the loop's results to the scalar instructions of one stretch.
5. ``stretch`` traces those as a loop.

Whatever does not fit stays as it was written. Derivative rules are dropped, so any derivative must be taken before.
"""
