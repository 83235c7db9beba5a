name: bmbc
