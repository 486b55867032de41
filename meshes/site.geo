// A made-up town block in plan, 600 m by 400 m, with seven buildings cut out.
//   gmsh -2 meshes/site.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 600, 400};

// South-west corner, sides and corner radius. Potential flow is unbounded at a sharp corner.
Rectangle(2) = {90, 70, 0, 100, 40, 12};
Rectangle(3) = {110, 250, 0, 90, 50, 12};
Rectangle(4) = {230, 150, 0, 110, 45, 12};
Rectangle(5) = {270, 300, 0, 100, 36, 12};
Rectangle(6) = {320, 50, 0, 90, 36, 12};
Rectangle(7) = {420, 225, 0, 100, 45, 12};
Rectangle(8) = {460, 115, 0, 80, 36, 12};
BooleanDifference(9) = {Surface{1}; Delete;}{Surface{2:8}; Delete;};

Physical Surface("air", 1) = {9};
Physical Curve("west", 2) = Curve In BoundingBox{-1, -1, -1, 1, 401, 1};
Physical Curve("buildings", 3) = Curve In BoundingBox{1, 1, -1, 599, 399, 1};

Mesh.MeshSizeMax = 13;
Mesh.MinimumCirclePoints = 8;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MshFileVersion = 4.1;
