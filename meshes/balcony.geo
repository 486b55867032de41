// A thermal bridge: a concrete floor slab runs through a wall of insulating blocks and becomes a
// balcony. Metres; indoors is x < 0 and z is up.
//   gmsh -3 meshes/balcony.geo
SetFactory("OpenCASCADE");
Box(1) = {-0.6, 0, 0.5, 1.6, 0.8, 0.2};  // the slab
Box(2) = {0, 0, 0, 0.3, 0.8, 0.5};       // the wall below it
Box(3) = {0, 0, 0.7, 0.3, 0.8, 0.5};     // and above
Coherence;

Physical Volume("concrete", 1) = {1};
Physical Volume("blocks", 2) = {2, 3};

// The cuts through wall and floor are in neither group, so no heat crosses them.
e = 1e-4;
indoors() = Surface In BoundingBox{-1, -1, -1, e, 2, 2};
indoors() -= Surface In BoundingBox{-1, -1, -1, -0.6 + e, 2, 2};
Physical Surface("indoors", 3) = {indoors()};
Physical Surface("outdoors", 4) = Surface In BoundingBox{0.3 - e, -1, -1, 2, 2, 2};

Mesh.MeshSizeMax = 0.08;
Mesh.MshFileVersion = 4.1;
