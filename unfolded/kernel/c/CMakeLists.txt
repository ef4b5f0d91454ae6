# cmake -S . -B build && cmake --build build && build/unfolded_example
# For a smaller library: -DUNFOLDED_MODELS=ps_admm -DUNFOLDED_INSTRUCTION_SETS=avx2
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

set(UNFOLDED_MODELS "ps_admm;adaptive" CACHE STRING "The models to build: ps_admm, adaptive or both")
set(UNFOLDED_INSTRUCTION_SETS "portable;avx2;avx512" CACHE STRING "Any of portable, avx2 and avx512")

add_library(unfolded unfolded.c portable.c avx2.c avx512.c)

# Defines UNFOLDED_NO_<NAME> for each of the names that an option does not list.
function(unfolded_keep_only option)
    string(TOLOWER "${${option}}" wanted)
    string(REGEX MATCHALL "[^;, ]+" wanted "${wanted}")
    set(unknown ${wanted})
    list(REMOVE_ITEM unknown ${ARGN})
    if(unknown OR NOT wanted)
        list(JOIN ARGN ", " names)
        message(FATAL_ERROR "${option} is \"${${option}}\". Give one or more of: ${names}.")
    endif()
    foreach(name IN LISTS ARGN)
        string(TOUPPER "${name}" upper)
        if(NOT name IN_LIST wanted)
            target_compile_definitions(unfolded PRIVATE UNFOLDED_NO_${upper})
        elseif(name STREQUAL "adaptive")
            target_sources(unfolded PRIVATE bit_true.c bit_true_inputs.c)
        endif()
    endforeach()
endfunction()
unfolded_keep_only(UNFOLDED_MODELS ps_admm adaptive)
unfolded_keep_only(UNFOLDED_INSTRUCTION_SETS portable avx2 avx512)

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
