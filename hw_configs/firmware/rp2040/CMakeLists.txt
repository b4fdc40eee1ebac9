# Needs PICO_SDK_PATH in the environment, and tag_config.h beside tag.h.
cmake_minimum_required(VERSION 3.13)
include($ENV{PICO_SDK_PATH}/external/pico_sdk_import.cmake)
project(reference_tag C CXX ASM)
pico_sdk_init()

set(TAG_NUMBER 255 CACHE STRING "The tag's number, or 255 to wait for discovery")

add_executable(tag main.c ../tag.c ../tag_message.c ../tag_packet.c ../tag_send.c)
target_include_directories(tag PRIVATE ..)
target_compile_definitions(tag PRIVATE TAG_TIMER_HZ=125000000 TAG_LEAD_TICKS=4000
                           TAG_NUMBER=${TAG_NUMBER})
target_compile_options(tag PRIVATE -O2)
target_link_libraries(tag pico_stdlib pico_multicore pico_unique_id hardware_pwm)
pico_set_binary_type(tag copy_to_ram) # a miss in the flash cache would outlast a chip
pico_add_extra_outputs(tag)
