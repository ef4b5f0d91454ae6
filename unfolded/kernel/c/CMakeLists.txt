# cmake -S . -B build && cmake --build build && build/unfolded_example
# In your own project: add_subdirectory(unfolded), and link to unfolded::unfolded.
cmake_minimum_required(VERSION 3.16)
project(unfolded C)

if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
    set(stands_alone ON)
    if(NOT CMAKE_BUILD_TYPE)
        set(CMAKE_BUILD_TYPE RelWithDebInfo)
    endif()
endif()
option(UNFOLDED_EXAMPLE "Build example/main.c" ${stands_alone})
set(UNFOLDED_TABLE "${CMAKE_CURRENT_SOURCE_DIR}/../table.h" CACHE FILEPATH "The header of the example's table")

add_library(unfolded unfolded.c portable.c avx2.c avx512.c bit_true.c bit_true_inputs.c)
add_library(unfolded::unfolded ALIAS unfolded)
set_target_properties(unfolded PROPERTIES C_STANDARD 99 C_EXTENSIONS OFF POSITION_INDEPENDENT_CODE ON)
target_compile_options(unfolded PRIVATE -fno-fast-math -fno-math-errno)
target_include_directories(unfolded PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_link_libraries(unfolded PUBLIC m)

if(UNFOLDED_EXAMPLE)
    add_executable(unfolded_example example/main.c)
    target_compile_definitions(unfolded_example PRIVATE "TABLE_HEADER=\"${UNFOLDED_TABLE}\"")
    target_link_libraries(unfolded_example unfolded)
endif()
