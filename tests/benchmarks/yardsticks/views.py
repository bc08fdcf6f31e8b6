import json

from django.dispatch import Signal
from django.http import JsonResponse
from rest_framework import serializers
from rest_framework.response import Response
from rest_framework.views import APIView

from .models import JsonRow, RawRow, TextRow

stored = Signal()


def floor(request):
    row = TextRow.objects.create(
        event=json.loads(request.body)["event"], body=request.body.decode()
    )
    return JsonResponse({"id": row.pk})


def store_bytes(request):
    row = RawRow.objects.create(event=json.loads(request.body)["event"], body=request.body)
    return JsonResponse({"id": row.pk})


class RowSerializer(serializers.ModelSerializer):
    class Meta:
        model = JsonRow
        fields = ["event", "payload"]


class HandWritten(APIView):
    def post(self, request):
        serializer = RowSerializer(data={"event": request.data["event"], "payload": request.data})
        serializer.is_valid(raise_exception=True)
        row = serializer.save()
        stored.send(JsonRow, row=row)
        return Response({"id": row.pk})
