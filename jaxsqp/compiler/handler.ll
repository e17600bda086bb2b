; The one function that XLA calls for native code. It finds a program's machine code by its hash, and runs it.
; See runtime.py, which joins this file to signals.ll.
; The offsets into XLA's structures are those of its stable C interface, xla/ffi/api/c_api.h.

; A program's hash, the next slot in its bucket, its code or null, and how many calls are inside that.
%Slot = type { i64, i64, ptr, ptr, i64 }
%ErrorArguments = type { i64, ptr, ptr, i32 }

@buckets = global [$buckets x ptr] zeroinitializer
@python = global ptr null
; Linux's madvise, or null on another system.
@advise = global ptr null
; The cores, less the calls that are running and the threads that those have started. See procedures/threads.ll.
@jaxsqp_idle_cores = global i64 $cores
@interrupted = private constant [28 x i8] c"A callback was interrupted.\00"

define private ptr @field(ptr %base, i64 %offset) nounwind {
  %place = getelementptr i8, ptr %base, i64 %offset
  %value = load ptr, ptr %place
  ret ptr %value
}

; Ask Python to run a callback, or for a negative number to load the code. The package lies just before the inputs.
; Python clears the message if all went well, so an exception that escapes it cannot pass for success.
define private ptr @host(ptr %inputs, ptr %scratch, i64 %number) nounwind {
  %message = alloca ptr
  store ptr @interrupted, ptr %message
  %package = call ptr @field(ptr %inputs, i64 -8)
  %python = load ptr, ptr @python
  call void %python(ptr %package, ptr %scratch, i64 %number, ptr %message)
  %outcome = load ptr, ptr %message
  ret ptr %outcome
}

; Copy the address of each buffer's data out of one of XLA's lists, which is not empty.
define private void @addresses(ptr %list, i64 %count, ptr %target) nounwind {
entry:
  br label %copy
copy:
  %k = phi i64 [0, %entry], [%next, %copy]
  %from = getelementptr ptr, ptr %list, i64 %k
  %buffer = load ptr, ptr %from
  %data = call ptr @field(ptr %buffer, i64 24)
  %to = getelementptr ptr, ptr %target, i64 %k
  store ptr %data, ptr %to
  %next = add i64 %k, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %copy, label %done
done:
  ret void
}

; Ask for pages of 2 MiB in a buffer of 32 MiB or more, as NumPy does. malloc maps such a one anew for each call, and
; with small pages their faults and the misses of the TLB take a seventh of a large sparse solve. 14 is MADV_HUGEPAGE.
define private void @ask_for_huge_pages(ptr %buffer) nounwind {
entry:
  %dimensions = call ptr @field(ptr %buffer, i64 40)
  %bytes = load i64, ptr %dimensions
  %advise = load ptr, ptr @advise
  %is_large = icmp uge i64 %bytes, 33554432
  %can_ask = icmp ne ptr %advise, null
  %asks = and i1 %is_large, %can_ask
  br i1 %asks, label %ask, label %done
ask:
  ; The range begins and ends on a huge page's boundary, inside the buffer.
  %data = call ptr @field(ptr %buffer, i64 24)
  %address = ptrtoint ptr %data to i64
  %negative = sub i64 0, %address
  %skipped = and i64 %negative, 2097151
  %start = getelementptr i8, ptr %data, i64 %skipped
  %rest = sub i64 %bytes, %skipped
  %length = and i64 %rest, -2097152
  call i32 %advise(ptr %start, i64 %length, i32 14)
  br label %done
done:
  ret void
}

; Returns null, or the text of an error.
define private ptr @dispatch(ptr %operands, ptr %outputs) nounwind {
entry:
  %package = load ptr, ptr %operands
  %inputs = getelementptr ptr, ptr %operands, i64 1
  %key = load i128, ptr %package, align 1
  %low = trunc i128 %key to i64
  %number = urem i64 %low, $buckets
  %bucket = getelementptr ptr, ptr @buckets, i64 %number
  br label %search
search:
  %link = phi ptr [%bucket, %entry], [%onward, %compare], [%bucket, %load]
  %slot = load atomic ptr, ptr %link seq_cst, align 8
  %ended = icmp eq ptr %slot, null
  br i1 %ended, label %load, label %compare
compare:
  %other = load i128, ptr %slot, align 8
  %onward = getelementptr %Slot, ptr %slot, i32 0, i32 2
  %same = icmp eq i128 %key, %other
  br i1 %same, label %enter, label %search
enter:
  %place = getelementptr %Slot, ptr %slot, i32 0, i32 3
  %calls = getelementptr %Slot, ptr %slot, i32 0, i32 4
  atomicrmw add ptr %calls, i64 1 seq_cst
  %code = load atomic ptr, ptr %place seq_cst, align 8
  %unloaded = icmp eq ptr %code, null
  br i1 %unloaded, label %leave, label %run
run:
  atomicrmw sub ptr @jaxsqp_idle_cores, i64 1 monotonic
  %outcome = call ptr %code(ptr %inputs, ptr %outputs, ptr @host)
  atomicrmw add ptr @jaxsqp_idle_cores, i64 1 monotonic
  atomicrmw sub ptr %calls, i64 1 seq_cst
  ret ptr %outcome
leave:
  atomicrmw sub ptr %calls, i64 1 seq_cst
  br label %load
load:
  %failure = call ptr @host(ptr %inputs, ptr null, i64 -1)
  %loaded = icmp eq ptr %failure, null
  br i1 %loaded, label %search, label %fail
fail:
  ret ptr %failure
}

; Answer a call from XLA with `run(operands, outputs)`, which returns as `dispatch` does.
define private ptr @serve(ptr %frame, ptr %run) nounwind {
entry:
  %this_call = alloca %Call
  %error = alloca %ErrorArguments
  %extension = call ptr @field(ptr %frame, i64 8)
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %call, label %extended
extended:
  %at_kind = getelementptr i8, ptr %extension, i64 8
  %kind = load i32, ptr %at_kind
  %asks_version = icmp eq i32 %kind, 1
  br i1 %asks_version, label %version, label %call
version:
  %metadata = call ptr @field(ptr %extension, i64 24)
  %at_version = getelementptr i8, ptr %metadata, i64 24
  store <2 x i32> <i32 0, i32 $minor>, ptr %at_version, align 4
  ret ptr null
call:
  %at_operand_count = getelementptr i8, ptr %frame, i64 56
  %operand_count = load i64, ptr %at_operand_count
  %operand_list = call ptr @field(ptr %frame, i64 72)
  %operands = alloca ptr, i64 %operand_count
  call void @addresses(ptr %operand_list, i64 %operand_count, ptr %operands)
  %at_output_count = getelementptr i8, ptr %frame, i64 96
  %output_count = load i64, ptr %at_output_count
  %output_list = call ptr @field(ptr %frame, i64 112)
  %outputs = alloca ptr, i64 %output_count
  call void @addresses(ptr %output_list, i64 %output_count, ptr %outputs)
  %has_scratch = icmp eq ptr %run, @dispatch
  br i1 %has_scratch, label %prepare, label %begin
prepare:
  %scratch = load ptr, ptr %output_list
  call void @ask_for_huge_pages(ptr %scratch)
  br label %begin
begin:
  call void @begin_call(ptr %this_call, ptr %frame)
  %message = call ptr %run(ptr %operands, ptr %outputs)
  call void @end_call(ptr %this_call)
  %fine = icmp eq ptr %message, null
  br i1 %fine, label %done, label %fail
done:
  ret ptr null
fail:
  ; The structure's size, and the code of an internal error.
  %filled = insertvalue %ErrorArguments { i64 28, ptr null, ptr null, i32 13 }, ptr %message, 2
  store %ErrorArguments %filled, ptr %error
  %api = call ptr @field(ptr %frame, i64 16)
  %create = call ptr @field(ptr %api, i64 48)
  %created = call ptr %create(ptr %error)
  ret ptr %created
}

define ptr @handler(ptr %frame) nounwind {
  %outcome = call ptr @serve(ptr %frame, ptr @dispatch)
  ret ptr %outcome
}

; Set a pointer that other threads read, and only then read a slot's count of calls.
define i64 @publish(ptr %place, ptr %value, ptr %calls) nounwind {
  atomicrmw xchg ptr %place, ptr %value seq_cst
  %count = load atomic i64, ptr %calls seq_cst, align 8
  ret i64 %count
}
