; The clock and Ctrl-C, for running code. signals.py says how they work, and defines every external name.

@python_handler = external global ptr
@clock = external global ptr
@next_check = external global double
@may_install = external global i32
@is_installed = external global i32
@count = external global i32
@background_count = external global i32
@other_threads = external global i32
@is_awaited = external global i32
@is_holding = external global i32
@is_held = external global i32
@role_key = external global i8
@call_key = external global i8
@get_handler = external global i8
@default_handler = external global i8

declare ptr @PyOS_getsig(i32)
declare ptr @PyOS_setsig(i32, ptr)
declare ptr @PyThread_tss_get(ptr)
declare i32 @PyThread_tss_set(ptr, ptr)
declare ptr @PyGILState_GetThisThreadState()
declare i32 @PyGILState_Ensure()
declare void @PyGILState_Release(i32)
declare ptr @PyObject_CallNoArgs(ptr)
declare void @Py_DecRef(ptr)
declare i32 @read_ticks(ptr, ptr)

; One call from XLA: the seconds that it has spent compiling, the count of interrupts when its execution began,
; how often it has asked about them, the call that it is inside, and whether it must deliver a held signal at its end.
%Call = type { double, i32, i32, ptr, i1 }
%RunIdArguments = type { i64, ptr, ptr, i64 }

; Recent executions. Each entry has the number that XLA gave to one, and in its lower half the count when that began.
@executions = private global [$executions x i64] zeroinitializer

; clock_gettime(id, parts) writes seconds and nanoseconds. QueryPerformanceCounter(parts) writes only ticks.
define double @system_clock() nounwind {
  %parts = alloca [2 x i64]
  store [2 x i64] zeroinitializer, ptr %parts
  call i32 @read_ticks(ptr $first_argument, ptr %parts)
  %ticks = load i64, ptr %parts
  %second_part = getelementptr i64, ptr %parts, i64 1
  %nanoseconds = load i64, ptr %second_part
  %real_ticks = sitofp i64 %ticks to double
  %real_nanoseconds = sitofp i64 %nanoseconds to double
  %whole = fmul double %real_ticks, $tick
  %fraction = fmul double %real_nanoseconds, 1.0e-9
  %seconds = fadd double %whole, %fraction
  ret double %seconds
}

; Pass a held signal on to Python.
define private void @deliver() nounwind {
entry:
  %was_held = atomicrmw xchg ptr @is_held, i32 0 seq_cst
  %has_signal = icmp ne i32 %was_held, 0
  br i1 %has_signal, label %pass, label %done
pass:
  %python = load ptr, ptr @python_handler
  call void %python(i32 $sigint)
  br label %done
done:
  ret void
}

; The signal is marked as held before `is_holding` is read, so a hold that ends on another thread cannot lose it.
define private void @on_signal(i32 %number) nounwind {
entry:
  br i1 $resets_handlers, label %renew, label %note
renew:
  call ptr @PyOS_setsig(i32 $sigint, ptr @on_signal)
  br label %note
note:
  %earlier = atomicrmw add ptr @count, i32 1 seq_cst
  %new_count = add i32 %earlier, 1
  %others = load atomic i32, ptr @other_threads monotonic, align 4
  %is_alone = icmp eq i32 %others, 0
  br i1 %is_alone, label %background, label %hold
background:
  store atomic i32 %new_count, ptr @background_count seq_cst, align 4
  br label %hold
hold:
  %was_held = atomicrmw xchg ptr @is_held, i32 1 seq_cst
  %holding = load atomic i32, ptr @is_holding seq_cst, align 4
  %is_second = icmp ne i32 %was_held, 0
  %is_free = icmp eq i32 %holding, 0
  %passes = or i1 %is_second, %is_free
  br i1 %passes, label %pass, label %done
pass:
  call void @deliver()
  br label %done
done:
  ret void
}

; Put `on_signal` in front of Python's handler, if that would raise KeyboardInterrupt. Returns whether it did.
; No Python code runs here, so a pending signal is not raised, and under the GIL no handler can be changed meanwhile.
define private i1 @install() nounwind {
entry:
  %gil = call i32 @PyGILState_Ensure()
  %function = call ptr @PyObject_CallNoArgs(ptr @get_handler)
  %is_default = icmp eq ptr %function, @default_handler
  call void @Py_DecRef(ptr %function)
  br i1 %is_default, label %set, label %done
set:
  call ptr @PyOS_setsig(i32 $sigint, ptr @on_signal)
  br label %done
done:
  call void @PyGILState_Release(i32 %gil)
  ret i1 %is_default
}

; Every call of `signal.signal` removes `on_signal`, so look now and then whether it is still there.
define private void @check_handler() nounwind {
entry:
  %now = call double @system_clock()
  %due = load double, ptr @next_check
  %is_due = fcmp oge double %now, %due
  %permission = load atomic i32, ptr @may_install monotonic, align 4
  %is_permitted = icmp ne i32 %permission, 0
  %looks = and i1 %is_due, %is_permitted
  br i1 %looks, label %look, label %done
look:
  %current = call ptr @PyOS_getsig(i32 $sigint)
  %is_ours = icmp eq ptr %current, @on_signal
  %python = load ptr, ptr @python_handler
  %is_pythons = icmp eq ptr %current, %python
  br i1 %is_pythons, label %try, label %record
try:
  %succeeded = call i1 @install()
  br label %record
record:
  %installed = phi i1 [%is_ours, %look], [%succeeded, %try]
  %is_quick = phi i1 [true, %look], [%succeeded, %try]
  %flag = zext i1 %installed to i32
  store atomic i32 %flag, ptr @is_installed monotonic, align 4
  %wait = select i1 %is_quick, double $check_seconds, double $retry_seconds
  %next = fadd double %now, %wait
  store double %next, ptr @next_check
  br label %done
done:
  ret void
}

; The count of interrupts at the first call of this execution, so that one Ctrl-C stops all the solves in it.
; That call also checks the handler.
define private i32 @first_count(ptr %frame) nounwind {
entry:
  %arguments = alloca %RunIdArguments
  %context = call ptr @field(ptr %frame, i64 24)
  %filled = insertvalue %RunIdArguments { i64 32, ptr null, ptr null, i64 0 }, ptr %context, 2
  store %RunIdArguments %filled, ptr %arguments
  %api = call ptr @field(ptr %frame, i64 16)
  %get_run_id = call ptr @field(ptr %api, i64 176)
  call ptr %get_run_id(ptr %arguments)
  %at_id = getelementptr %RunIdArguments, ptr %arguments, i32 0, i32 3
  %id = load i64, ptr %at_id
  %number = urem i64 %id, $executions
  %place = getelementptr i64, ptr @executions, i64 %number
  %known = load atomic i64, ptr %place monotonic, align 8
  %key = shl i64 %id, 32
  %known_key = and i64 %known, -4294967296
  %matches = icmp eq i64 %key, %known_key
  %has_id = icmp ne i64 %key, 0
  %is_known = and i1 %matches, %has_id
  br i1 %is_known, label %old, label %new
old:
  %first = trunc i64 %known to i32
  ret i32 %first
new:
  call void @check_handler()
  %present = load atomic i32, ptr @count seq_cst, align 4
  %wide = zext i32 %present to i64
  %noted = or i64 %key, %wide
  store atomic i64 %noted, ptr %place monotonic, align 8
  ret i32 %present
}

define private i64 @role() nounwind {
  %value = call ptr @PyThread_tss_get(ptr @role_key)
  %role = ptrtoint ptr %value to i64
  ret i64 %role
}

; Make this the thread's current call. On the main thread, hold signals back from here on.
define private void @begin_call(ptr %call, ptr %frame) nounwind {
entry:
  %first = call i32 @first_count(ptr %frame)
  %outer = call ptr @PyThread_tss_get(ptr @call_key)
  call i32 @PyThread_tss_set(ptr @call_key, ptr %call)
  %role = call i64 @role()
  %is_main = icmp eq i64 %role, $main_role
  br i1 %is_main, label %hold, label %done
hold:
  %was_holding = atomicrmw xchg ptr @is_holding, i32 1 seq_cst
  %awaited = load i32, ptr @is_awaited
  %someone_else = or i32 %was_holding, %awaited
  %is_outermost = icmp eq i32 %someone_else, 0
  br label %done
done:
  %delivers = phi i1 [false, %entry], [%is_outermost, %hold]
  %with_count = insertvalue %Call zeroinitializer, i32 %first, 1
  %with_outer = insertvalue %Call %with_count, ptr %outer, 3
  %filled = insertvalue %Call %with_outer, i1 %delivers, 4
  store %Call %filled, ptr %call
  ret void
}

define private void @end_call(ptr %call) nounwind {
entry:
  %fields = load %Call, ptr %call
  %outer = extractvalue %Call %fields, 3
  call i32 @PyThread_tss_set(ptr @call_key, ptr %outer)
  %delivers = extractvalue %Call %fields, 4
  br i1 %delivers, label %release, label %done
release:
  store atomic i32 0, ptr @is_holding seq_cst, align 4
  call void @deliver()
  br label %done
done:
  ret void
}

; The time in seconds, less what the current call has spent compiling.
define double @jaxsqp_clock() nounwind {
  %read = load ptr, ptr @clock
  %now = call double %read()
  %call = call ptr @PyThread_tss_get(ptr @call_key)
  %compiling = load double, ptr %call
  %seconds = fsub double %now, %compiling
  ret double %seconds
}

; 1 if the current call should stop, and otherwise 0.
define double @jaxsqp_interrupted() nounwind {
entry:
  %call = call ptr @PyThread_tss_get(ptr @call_key)
  %at_asked = getelementptr %Call, ptr %call, i32 0, i32 2
  %asked = load i32, ptr %at_asked
  %asked_now = add i32 %asked, 1
  store i32 %asked_now, ptr %at_asked
  %since_check = urem i32 %asked_now, $iterations_a_check
  %installed = load atomic i32, ptr @is_installed monotonic, align 4
  %both = mul i32 %since_check, %installed
  %checks = icmp eq i32 %both, 0
  br i1 %checks, label %check, label %compare
check:
  call void @check_handler()
  br label %compare
compare:
  %at_first = getelementptr %Call, ptr %call, i32 0, i32 1
  %first = load i32, ptr %at_first
  %present = load atomic i32, ptr @count monotonic, align 4
  %is_quiet = icmp eq i32 %present, %first
  br i1 %is_quiet, label %go_on, label %decide
go_on:
  ret double 0.0
decide:
  %role = call i64 @role()
  %is_main = icmp eq i64 %role, $main_role
  %serves_main = icmp eq i64 %role, $helper_role
  %thread_state = call ptr @PyGILState_GetThisThreadState()
  %is_xlas = icmp eq ptr %thread_state, null
  %is_background = or i1 %serves_main, %is_xlas
  %latest = load atomic i32, ptr @background_count seq_cst, align 4
  %is_later = icmp ugt i32 %latest, %first
  %stops_background = and i1 %is_background, %is_later
  %stops = or i1 %is_main, %stops_background
  %answer = uitofp i1 %stops to double
  ret double %answer
}

; For a solve that XLA runs: write the two parts of the time, and then whether to stop, as three floats.
define private ptr @write_readings(ptr %operands, ptr %outputs) nounwind {
  %seconds = call double @jaxsqp_clock()
  %leading = fptrunc double %seconds to float
  %widened = fpext float %leading to double
  %difference = fsub double %seconds, %widened
  %rest = fptrunc double %difference to float
  %answer = call double @jaxsqp_interrupted()
  %stops = fptrunc double %answer to float
  %with_leading = insertvalue [3 x float] zeroinitializer, float %leading, 0
  %with_rest = insertvalue [3 x float] %with_leading, float %rest, 1
  %readings = insertvalue [3 x float] %with_rest, float %stops, 2
  %target = load ptr, ptr %outputs
  store [3 x float] %readings, ptr %target
  ret ptr null
}

define ptr @readings_handler(ptr %frame) nounwind {
  %outcome = call ptr @serve(ptr %frame, ptr @write_readings)
  ret ptr %outcome
}
