cmake_minimum_required(VERSION 3.16)
project(monitor CXX)
set(CMAKE_CXX_STANDARD 17)
find_package(crateway 0.2 REQUIRED)

add_executable(monitor monitor.cpp)
target_link_libraries(monitor crateway::crateway)

add_executable(monitor_static monitor.cpp)
target_link_libraries(monitor_static crateway::static)
